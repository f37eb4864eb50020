"""An interpreter for the PTX that LLVM makes of a kernel. A register is a NumPy vector over all the threads of a grid.

The code is cut into straight runs. Each thread waits at the start of one, and those at the earliest go next. Threads
therefore keep in step, so no race can show here; `cuda_threads.py` looks for those. A fused multiply-add is rounded
twice, through a wider type. An instruction that is not known here is an error.
"""

import ctypes
import operator
import re
from collections import Counter

import numpy as np

WARP = 32
issued = Counter()  # Of each instruction, once for each warp that has a thread on it.

_KINDS = {"b": "u", "u": "u", "s": "i", "f": "f"}
_TYPES = {f"{k}{n}": np.dtype(f"{kind}{n // 8}") for k, kind in _KINDS.items() for n in (8, 16, 32, 64) if k != "f"}
_TYPES |= {"f32": np.dtype("f4"), "f64": np.dtype("f8"), "pred": np.dtype(bool)}
_WIDER = {np.dtype("f4"): np.float64, np.dtype("f8"): np.longdouble}
_PLAIN = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert, "min": np.fmin, "max": np.fmax},
    **{"sqrt": np.sqrt, "rcp": np.reciprocal, "rem": np.fmod, "mov": np.copy, "cvta": np.copy},
    "mad": lambda a, b, c: a * b + c,
    "fma": lambda a, b, c: (a.astype(_WIDER[a.dtype]) * b + c).astype(a.dtype),
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "popc": lambda a: np.bitwise_count(a).astype("u4"),
}
_MEETINGS = ("shfl.", "bar.")


class Module:
    """One kernel, whose parameters all have 64 bits."""

    def __init__(self, ptx):
        head, _, body = re.sub(r"//.*", "", ptx).partition("\n{")
        (self.name,), widths = re.findall(r"\.entry (\w+)", head), re.findall(r"\.param \.\w(\d+)", head)
        assert set(widths) == {"64"} and ".local" not in body
        self.parameters, self.symbols, self.shared_bytes = len(widths), {}, 0
        for name, size in re.findall(r"\.shared .* (\w+)\[(\d+)\]", ptx):
            self.symbols[name] = self.shared_bytes
            self.shared_bytes += -(-int(size) // 8) * 8
        self.sizes = {name: _TYPES[kind] for kind, name in re.findall(r"\.reg \.(\w+)\s+(%[a-z]+)<", body)}
        body = re.sub(r"\{ \.reg \.b32 tmp; mov\.b64 \{tmp, (%\w+)\}, (%\w+); \}", r"upper.b64 \1, \2;", body)
        self.runs, self.labels = [[]], {}
        for line in map(str.strip, body.splitlines()):
            if line.endswith(":"):
                self.runs.append([])
                self.labels[line[:-1]] = len(self.runs) - 1
            elif line and line[0] not in ".}":
                self._add(*re.fullmatch(r"(@\S+\s+)?([\w.]+)\s*(.*);", line).groups())

    def _add(self, guard, op, operands):
        """Threads meet only at the start of a run. A row of shuffles with one mask needs one meeting."""
        operands, last = re.findall(r"\{.*?\}|[^,\s]+", operands), self.runs[-1]
        shuffling = last and op.startswith("shfl") and last[0][1] == op and last[0][2][-1] == operands[-1]
        if op.startswith(_MEETINGS) and not shuffling:
            self.runs.append([])
        self.runs[-1].append((guard and guard.strip()[1:], op, operands))
        assert not guard or op == "bra"
        if op.startswith(("bra", "ret")):
            self.runs.append([])

    def launch(self, blocks, threads, arguments, allowed=None):
        """Run it. If there are ranges of `allowed` addresses, an access must lie within one of them."""
        assert len(arguments) == self.parameters and threads % WARP == 0
        with np.errstate(all="ignore"):
            _Grid(self, blocks, threads, arguments, allowed).run()


class _Grid:
    def __init__(self, module, blocks, threads, arguments, allowed):
        self.module, self.arguments, self.threads, self.allowed = module, arguments, threads, allowed
        self.number = np.arange(blocks * threads)
        special = {"%tid.x": self.number % threads, "%ntid.x": 0 * self.number + threads}
        self.registers = {k: v.astype("u4") for k, v in (special | {"%ctaid.x": self.number // threads}).items()}
        self.shared = np.full(blocks * module.shared_bytes, 0xFF, np.uint8)
        self.active, self.everyone = None, True

    def run(self):
        runs = self.module.runs
        place, waiting = np.zeros_like(self.number), np.zeros_like(self.number, bool)
        while (here := place.min(where=~waiting, initial=len(runs))) < len(runs):
            self.active, steps = place == here, runs[here]
            if steps and steps[0][1].startswith(_MEETINGS):
                ready = self.active & self.all_have_come(*steps[0][1:])
                waiting[self.active], self.active = ~ready[self.active], ready
            self.everyone, warps = self.active.all(), int(self.active.reshape(-1, WARP).any(axis=1).sum())
            place[self.active] += 1
            for guard, op, operands in steps if warps else ():
                issued[op] += warps
                if op.startswith(("bra", "ret")):
                    taken = self.get(guard.lstrip("!"), "pred") != guard.startswith("!") if guard else True
                    place[self.active & taken] = self.module.labels[operands[0]] if operands else len(runs)
                else:
                    name, *parts = op.split(".")
                    getattr(self, f"_{name}", self.plain)(name, parts, *operands)
        assert not waiting.any(), "some threads wait for others that never come"

    def all_have_come(self, op, operands):
        if op == "bar.sync":
            return np.repeat(self.active.reshape(-1, self.threads).all(axis=1), self.threads)
        mask, lane = self.get(operands[-1], "u32").astype(np.int64), self.number % WARP
        assert (mask >> lane & 1)[self.active].all(), "a thread is not in its own mask"
        return mask & ~np.repeat((self.active.astype(np.int64) << lane).reshape(-1, WARP).sum(axis=1), WARP) == 0

    def get(self, operand, kind):
        dtype = _TYPES[kind]
        if operand not in self.registers:
            assert not operand.startswith("%"), f"{operand} is read before it is written"
            value = self.module.symbols.get(operand)
            value = int(re.sub("^0[fd]", "0x", operand), 0) if value is None else value
            self.registers[operand] = np.full(self.number.shape, value % 2**64, np.uint64)
        bits = self.registers[operand]
        return bits.astype(bool) if kind == "pred" else bits.astype(f"u{dtype.itemsize}", copy=False).view(dtype)

    def put(self, register, values):
        """A narrow integer is extended by its sign, if it has one."""
        dtype = self.module.sizes[register.rstrip("0123456789")]
        values = (values.view(f"u{values.itemsize}") if values.dtype.kind == "f" else values).astype(dtype, copy=False)
        if not self.everyone:
            values = np.where(self.active, values, self.registers.get(register, ~dtype.type(0)))
        self.registers[register] = values

    def memory(self, parts, operand):
        """Return an array of that type, and each active thread's place in it."""
        dtype, (base, _, offset) = _TYPES[parts[-1]], operand[1:-1].partition("+")
        addresses = (self.get(base, "s64") + int(offset or 0))[self.active]
        low, high = int(addresses.min()), int(addresses.max()) + dtype.itemsize
        assert not (addresses % dtype.itemsize).any(), "an address is not aligned"
        if "shared" in parts:
            assert low >= 0 and high <= self.module.shared_bytes
            addresses = addresses + (self.number // self.threads * self.module.shared_bytes)[self.active]
            return self.shared.view(dtype), addresses // dtype.itemsize
        assert "global" in parts
        assert not self.allowed or any(a <= low and high <= b for a, b in self.allowed), "an access is out of bounds"
        span = np.frombuffer((ctypes.c_char * (high - low)).from_address(low), dtype)
        return span, (addresses - low) // dtype.itemsize

    # The instructions. Each takes its name, the rest of its opcode, and its operands.

    def plain(self, name, parts, target, *operands):
        assert set(parts[:-1]) <= {"rn", "lo", "wide", "to", "global"}, (name, parts)
        values = [self.get(operand, parts[-1]) for operand in operands]
        if "wide" in parts:
            wide = f"{parts[-1][0]}{2 * int(parts[-1][1:])}"
            values = [v.astype(_TYPES[wide]) for v in values[:2]] + [self.get(o, wide) for o in operands[2:]]
        self.put(target, _PLAIN[name](*values))

    def _ld(self, _, parts, target, address):
        values = np.zeros(self.number.shape, _TYPES[parts[-1]])
        if "param" in parts:
            values[:] = np.int64(self.arguments[int(re.fullmatch(r"\[\w+_(\d+)\]", address)[1])]).astype(values.dtype)
        else:
            memory, places = self.memory(parts, address)
            values[self.active] = memory[places]
        self.put(target, values)

    def _st(self, _, parts, address, source):
        memory, places = self.memory(parts, address)
        memory[places] = self.get(source, parts[-1])[self.active]

    def _cvt(self, _, parts, target, source):
        values, dtype = self.get(source, parts[-1]), _TYPES[parts[-2]]
        assert parts[:-2] in ([], ["rn"]) or (parts[0] == "rzi" and dtype.kind != "f"), parts
        if parts[0] == "rzi":
            values = np.clip(np.nan_to_num(values.astype(float)), np.iinfo(dtype).min, np.iinfo(dtype).max)
        self.put(target, values.astype(dtype))

    def _setp(self, _, parts, target, left, right):
        (test, kind), (a, b) = parts, (self.get(operand, parts[-1]) for operand in (left, right))
        unordered = (a != a) | (b != b) if kind[0] == "f" else False
        if test in ("nan", "num"):
            return self.put(target, unordered == (test == "nan"))
        return self.put(target, np.where(unordered, test.endswith("u"), getattr(operator, test[:2])(a, b)))

    def _selp(self, _, parts, target, chosen, other, flag):
        self.put(target, np.where(self.get(flag, "pred"), self.get(chosen, parts[0]), self.get(other, parts[0])))

    def _shl(self, name, parts, target, source, distance):
        values = self.get(source, parts[0])
        shift = np.left_shift if name == "shl" else np.right_shift
        self.put(target, shift(values, np.minimum(self.get(distance, "u32"), 8 * values.itemsize).astype(values.dtype)))

    _shr = _shl

    def _upper(self, _, parts, target, source):
        self.put(target, self.get(source, parts[0]) >> np.uint64(32))

    def _shfl(self, _, parts, target, source, distance, clamp, mask):
        other = self.number ^ self.get(distance, "u32") % WARP
        assert parts == ["sync", "bfly", "b32"] and int(clamp) == WARP - 1
        assert (self.get(mask, "u32") >> other % WARP & 1)[self.active].all(), "a shuffle reads outside its mask"
        self.put(target, self.get(source, "b32")[other])

    def _bar(self, *_):
        """The threads have met already."""
