"""Runs a CUDA kernel's LLVM IR on the CPU, with a greenlet for each thread of a block.

A thread runs on until it must wait for others, so one that could read too early or write too soon does. Finding such
races is all that this is for.
"""

import ctypes
import re
from collections import deque
from functools import cache

from greenlet import getcurrent, greenlet

from xglm_backends.compiler.llvm import machine

WARP = 32


class Block:
    current = None

    def __init__(self, number, size):
        self.number, self.size, self.meetings, self.errors = number, size, {}, []

    def run(self, body):
        Block.current, self.threads = self, [greenlet(body) for _ in range(self.size)]
        for number, thread in enumerate(self.threads):
            thread.number = number
        # Both orders, so that neither the first thread nor the last is always ahead.
        self.ready = deque(self.threads[:: -1 if self.number % 2 else 1])
        while self.ready:
            self.ready.popleft().switch()
        assert not self.errors, self.errors[0]
        assert all(thread.dead for thread in self.threads), "some threads wait for others that never come"

    def meet(self, place, members, value=None):
        """Wait for the members to come to the same place. Gives the value of each."""
        me = getcurrent()
        if me.number not in members:
            self.errors.append("a thread is not in its own mask")
        values = self.meetings.setdefault((place, members), {})
        values[me.number] = value
        if len(values) < len(members):
            me.parent.switch()
        else:
            del self.meetings[place, members]
            self.ready.extend(self.threads[number] for number in members if number != me.number)
        return values


@cache
def _members(mask, warp):
    return frozenset(WARP * warp + lane for lane in range(WARP) if mask >> lane & 1)


def _shuffle(mask, value, distance, clamp):
    number, block = getcurrent().number, Block.current
    values = block.meet(("shuffle", distance), _members(mask, number // WARP), value)
    if number ^ distance not in values or clamp != WARP - 1:
        block.errors.append("a shuffle reads from outside its mask")
    return values.get(number ^ distance, 0)


def _function(result, count, body):
    return ctypes.PYFUNCTYPE(result, *[ctypes.c_int32] * count)(body)


_INTRINSICS = {
    "read.ptx.sreg.tid.x": _function(ctypes.c_int32, 0, lambda: getcurrent().number),
    "read.ptx.sreg.ntid.x": _function(ctypes.c_int32, 0, lambda: Block.current.size),
    "read.ptx.sreg.ctaid.x": _function(ctypes.c_int32, 0, lambda: Block.current.number),
    "shfl.sync.bfly.i32": _function(ctypes.c_int32, 4, _shuffle),
    "bar.warp.sync": _function(
        None, 1, lambda mask: Block.current.meet("warp", _members(mask, getcurrent().number // WARP))
    ),
    "barrier0": _function(None, 0, lambda: Block.current.meet("block", range(Block.current.size))),
}


class Module:
    """Like `ptx.Module`, but it is given the IR from which the PTX would be made."""

    name = "kernel"

    def __init__(self, text):
        self.parameters = re.search(r"@kernel\((.*)\)", text)[1].count(",") + 1
        text = re.sub(r"ptx_kernel|addrspace\(3\)|declare .*@llvm.nvvm.*", "", text)
        for name, function in _INTRINSICS.items():
            address = ctypes.cast(function, ctypes.c_void_p).value
            text = text.replace(f"@llvm.nvvm.{name}(", f"inttoptr (i64 {address} to ptr)(")
        self.compiled = machine.function_of(text.replace(" #0 {", " #0 noinline optnone {"))

    def launch(self, blocks, threads, arguments, allowed):
        address = ctypes.cast(self.compiled, ctypes.c_void_p).value
        function = ctypes.PYFUNCTYPE(None, *[ctypes.c_int64] * self.parameters)(address)
        for number in range(blocks):
            Block(number, threads).run(lambda: function(*arguments))
