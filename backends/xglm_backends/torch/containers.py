"""Takes xglm's results apart into their tensors, and puts them together again, for PyTorch's transformations."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch.utils import _pytree

from xglm_backends.operations import structure_of
from xglm_backends.protocol import Array
from xglm_backends.trees import leaves, with_leaves


@dataclass(frozen=True)
class Recipe:
    """All of a result but its tensors."""

    container: Any  #: None for a plain tree.
    static: Any
    structure: Any

    @classmethod
    def of(cls, result: Any, to_map: bool = True) -> tuple[list[Array], "Recipe"]:
        container = type(result) if hasattr(result, "_flatten") else None
        arrays, static = (result, None) if container is None else result._flatten(to_map)
        return list(leaves(arrays)), cls(container, static, structure_of(arrays))

    def made_from(self, arrays: Iterable[Array]) -> Any:
        tree = with_leaves(self.structure, arrays)
        return tree if self.container is None else self.container._unflatten(self.static, tree)


@dataclass(frozen=True)
class _InPlaceOfTensor:
    """PyTorch may fill a result with other things, such as the axes to map over. They must count as its arrays."""

    value: Any
    shape = ()


def _flatten(result: Any) -> tuple[list[Any], Recipe]:
    arrays, recipe = Recipe.of(result)
    return [array.value if isinstance(array, _InPlaceOfTensor) else array for array in arrays], recipe


def _unflatten(values: Iterable[Any], recipe: Recipe) -> Any:
    return recipe.made_from(value if hasattr(value, "shape") else _InPlaceOfTensor(value) for value in values)


def register(container: Any) -> None:
    if container not in _pytree.SUPPORTED_NODES:
        _pytree.register_pytree_node(container, _flatten, _unflatten)
