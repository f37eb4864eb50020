"""Train a small network whose last layer is a fit, so that it learns features for tasks that it has not seen.

Each task is to tell the inside of some circle from the outside, from 20 labelled points. A logistic fit on the
coordinates cannot do that. The network learns features on which it can, and the strength of the ridge.
"""

import jax
import jax.numpy as jnp

import xglm

TASKS, LABELLED, POINTS, HIDDEN, FEATURES = 64, 20, 60, 32, 6
STEPS, RATE, MOMENTUM = 400, 0.05, 0.9


def draw_tasks(key):
    first, second = jax.random.split(key)
    points = jax.random.uniform(first, (TASKS, POINTS, 2), minval=-2, maxval=2)
    centres = jax.random.uniform(second, (TASKS, 1, 2), minval=-0.7, maxval=0.7)
    return points, jnp.sum((points - centres) ** 2, axis=-1) < 2.4


def held_out_loss(parameters, points, inside):
    """Fit each task on its labelled points. Return the log loss and the accuracy on its other points."""
    features = jnp.tanh(points @ parameters["first"] + parameters["bias"]) @ parameters["second"]
    fit = xglm.fit(features[:, :LABELLED], inside[:, :LABELLED], "binomial", ridge=jnp.exp(parameters["log_ridge"]))
    margin = jnp.where(inside[:, LABELLED:], 1, -1) * fit.prediction(features[:, LABELLED:]).eta
    return jnp.mean(jax.nn.softplus(-margin)), jnp.mean(margin > 0)


@jax.jit
def train_step(parameters, velocity, key):
    gradient, _ = jax.grad(held_out_loss, has_aux=True)(parameters, *draw_tasks(key))
    velocity = jax.tree.map(lambda v, g: MOMENTUM * v - RATE * g, velocity, gradient)
    return jax.tree.map(jnp.add, parameters, velocity), velocity


keys = jax.random.split(jax.random.key(0), STEPS + 4)
parameters = {
    "first": jax.random.normal(keys[0], (2, HIDDEN)) / 2,
    "bias": jax.random.normal(keys[1], (HIDDEN,)),
    "second": jax.random.normal(keys[2], (HIDDEN, FEATURES)) / HIDDEN**0.5,
    "log_ridge": jnp.zeros(()),
}
new_tasks, evaluate = draw_tasks(keys[3]), jax.jit(held_out_loss)
before, velocity = evaluate(parameters, *new_tasks)[1], jax.tree.map(jnp.zeros_like, parameters)
for key in keys[4:]:
    parameters, velocity = train_step(parameters, velocity, key)
after = evaluate(parameters, *new_tasks)[1]

print(f"Accuracy on new tasks: {before:.0%} before training, {after:.0%} after")
assert after > 0.85 > before
