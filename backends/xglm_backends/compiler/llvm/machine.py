"""From LLVM IR to a function that Python can call, or to PTX, by llvmlite.

Its calls are shielded from Ctrl-C, which could otherwise leave llvmlite's lock held, or one object with two owners.
"""

import ctypes
import hashlib
from functools import cache
from typing import Any, NamedTuple

from xglm_backends.compiler.cache import disk
from xglm_backends.threads import uninterrupted

_OLDEST_LLVM = 20
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5, *[ctypes.c_int64] * 4)  # It releases the interpreter lock.

#: Windows grows a stack only if its pages are touched in order, so a large frame first calls __chkstk with its size in
#: RAX. llvmlite's memory manager aborts on a call that leaves the object, so a kernel brings that function with it.
_STACK_PROBE = """
module asm "__chkstk: mov %rsp, %r10; mov %rax, %r11"
module asm "1: sub $4096, %r10; test %r10, (%r10); sub $4096, %r11; ja 1b"
module asm "ret"
"""


class Vectors(NamedTuple):
    """A processor's vector registers."""

    bits: int
    registers: int
    constraint: str  #: What inline assembly calls them. Empty if vectors do not fit in one.


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def vectors(self) -> Vectors:
        features = self.features.split(",")
        if "+avx512f" in features:
            return Vectors(bits=512, registers=32, constraint="v")
        if self.triple.startswith("x86"):
            return Vectors(bits=256 if "+avx2" in features else 128, registers=16, constraint="x")
        return Vectors(bits=128, registers=32, constraint="w")


@cache
@uninterrupted
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    llvm.initialize_native_asmparser()
    return llvm


@cache
def missing_compiler() -> str | None:
    try:
        usable = _llvm().llvm_version_info[0] >= _OLDEST_LLVM
    except (ImportError, OSError):
        usable = False
    return None if usable else "llvmlite 0.45 or later"


@cache
@uninterrupted
def host() -> Processor:
    """This machine, as kernels are compiled for it."""
    llvm = _llvm()
    triple = llvm.get_process_triple()
    if "windows" in triple:  # LLVM's loader aborts on Windows' own object format, but takes ELF there too.
        triple += "-elf"
    if triple.startswith(("aarch64", "arm64")):  # LLVM aborts on some models, such as the Snapdragon X.
        return Processor(triple=triple, name="generic", features="+neon")
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system. The name then implies them.
        features = ""
    return Processor(triple=triple, name=llvm.get_host_cpu_name(), features=features)


#: PTX for an old architecture runs on every later one, since the driver compiles it for the card at hand.
NVIDIA = Processor(triple="nvptx64-nvidia-cuda", name="sm_70", features="+ptx70")


def _target(processor: Processor) -> Any:
    target = _llvm().Target.from_triple(processor.triple)
    options = {} if processor == NVIDIA else {"reloc": "pic", "codemodel": "small", "jit": True}
    return target.create_target_machine(cpu=processor.name, features=processor.features, opt=1, **options)


def object_code(text: str, processor: Processor) -> Any:
    """The plan has done what LLVM's optimiser would, so only its code generator runs. For a GPU, it gives PTX."""
    if processor.triple.startswith("x86_64") and "windows" in processor.triple:
        text += _STACK_PROBE
    target, module = _target(processor), _llvm().parse_assembly(text, _llvm().create_context())
    module.triple, module.data_layout = processor.triple, str(target.target_data)
    module.verify()
    return target.emit_assembly(module).encode() if processor == NVIDIA else target.emit_object(module)


def _cached_code(text: str, processor: Processor) -> bytes:
    import llvmlite

    versions = llvmlite.__version__, _llvm().llvm_version_info
    key = hashlib.sha256(repr((*versions, processor, text)).encode()).hexdigest()
    code = disk.read(key)
    if code is None:
        code = object_code(text, processor)
        disk.write(key, code)
    return code


@uninterrupted
def ptx_of(text: str) -> bytes:
    return _cached_code(text, NVIDIA)


@uninterrupted
def allows_executable_memory() -> bool:
    """Whether the system lets this process run code that it has written. Calling a kernel would otherwise crash it."""
    try:
        _llvm().check_jit_execution()
    except OSError:
        return False
    return True


@uninterrupted
def function_of(text: str) -> Any:
    """The function `kernel`, which stays loaded for as long as it is held. None if it could not be run."""
    # A process can give up the right to run its own code at any time.
    return _loaded(_cached_code(text, host())) if allows_executable_memory() else None


@uninterrupted
def passing_function(text: str) -> Any:
    """The same for code that holds addresses of this process, and so has no place in the cache."""
    return _loaded(object_code(text, host()))


def _loaded(code: bytes) -> Any:
    llvm = _llvm()
    # llvmlite's memory manager keeps the code near its constants, as the small code model needs.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(host()), use_lmm=True)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    function: Any = _SIGNATURE(engine.get_function_address("kernel"))
    function.engine = engine
    return function
