"""Compiles a kernel, and an entry to it that unpacks its arguments from a block of words."""

import functools
import itertools
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core.compiler_lock import global_compiler_lock

from mrstat.compute.building import operations  # noqa: F401 (it defines arithmetic on vectors)
from mrstat.compute.compiling import Intrinsic, Kernel, Source
from mrstat.compute.machine_code import MachineCode

_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp", "afn"},  # all but that no value is NaN
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_WORD, _BYTE = ir.IntType(64), ir.IntType(8)
# After its header, NumPy's PyArrayObject has these: part of its binary interface.
_ARRAY = ir.LiteralStructType(
    [
        ir.ArrayType(_BYTE, object.__basicsize__),
        _BYTE.as_pointer(),
        ir.IntType(32),
        *[_WORD.as_pointer()] * 2,
    ]
)
_DATA, _SHAPE, _STRIDES = 1, 3, 4

# A kernel's loops of unknown length are short, so setting up an unrolled copy costs more than it
# saves. LLVM has this only as an option of the whole process.
binding.set_option("mrstat", "-unroll-runtime=false")


def built(kernel: Kernel, arguments: tuple[Any, ...]) -> MachineCode:
    kinds = tuple(map(numba.typeof, arguments))
    with global_compiler_lock:
        dispatcher(kernel).compile(kinds)
        result = dispatcher(kernel).overloads[kinds]
        if result.signature.return_type != types.none or result.library.has_dynamic_globals:
            raise TypeError(f"{kernel.function.__name__} returns a value, or uses a large array.")
        name = f"enter_{result.fndesc.mangled_name}"
        libraries = result.library, _entry(result, name)
        declared = (each for each in result.library._final_module.functions if each.is_declaration)
        needs = [each.name for each in declared if not each.name.startswith("llvm.")]
        return MachineCode(name, needs, [each._get_compiled_object() for each in libraries])


@functools.cache
def dispatcher(source: Source) -> Any:
    """Numba's form of `source`, in which its helpers and intrinsics are Numba's too."""
    function, known = source.function, dict(source.function.__globals__)
    for name, value in source.used().items():
        if isinstance(value, Source):
            known[name] = dispatcher(value)
        elif isinstance(value, Intrinsic):
            known[name] = value.defined()
    own = FunctionType(function.__code__, known, argdefs=function.__defaults__)
    compiled = numba.njit(own, forceinline=not isinstance(source, Kernel), **_OPTIONS)
    # Numba would compile it again for each constant that another kernel passes to it.
    template, plain = compiled.get_call_template, types.unliteral
    compiled.get_call_template = lambda given, named: template((*map(plain, given),), named)
    return compiled


def _entry(result: Any, name: str) -> Any:
    """A library with the C function `name`, which takes the words and gives 1 after an error."""
    context = result.target_context
    library = context.codegen().create_library(name)
    library.enable_object_caching()
    module = library.create_ir_module(name)
    function = ir.Function(module, ir.FunctionType(ir.IntType(32), [_WORD.as_pointer()]), name)
    builder = ir.IRBuilder(function.append_basic_block())
    words = (builder.load(builder.gep(function.args[0], [_WORD(at)])) for at in itertools.count())
    kinds = result.signature.args
    with context.push_code_library(library):
        values = [_unpacked(context, builder, kind, words) for kind in kinds]
    callee = context.declare_function(module, result.fndesc)
    status, _ = context.call_conv.call_function(builder, callee, types.none, kinds, values)
    builder.ret(builder.zext(status.is_error, ir.IntType(32)))
    library.add_ir_module(module)
    library.finalize()
    return library


def _unpacked(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
    """The reverse of `compiling._flatten`."""
    if isinstance(kind, types.BaseTuple):
        items = [_unpacked(context, builder, each, words) for each in kind]
        return context.make_tuple(builder, kind, items)
    if isinstance(kind, types.Float):
        number = builder.bitcast(next(words), ir.DoubleType())
        return context.cast(builder, number, types.float64, kind)
    if not isinstance(kind, types.Array):
        return context.cast(builder, next(words), types.int64, kind)
    header = builder.load(builder.inttoptr(next(words), _ARRAY.as_pointer()))

    def along_axes(field: int) -> list[Any]:
        first = builder.extract_value(header, field)
        return [builder.load(builder.gep(first, [_WORD(axis)])) for axis in range(kind.ndim)]

    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=builder.bitcast(builder.extract_value(header, _DATA), array.data.type),
        shape=along_axes(_SHAPE),
        strides=along_axes(_STRIDES),
        itemsize=context.get_abi_sizeof(context.get_data_type(kind.dtype)),
        meminfo=None,
    )
    return array._getvalue()
