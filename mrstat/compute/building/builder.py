"""Compiles a kernel, and an entry to it that unpacks its arguments from a block of words.

This rests on Numba's internals. `checked.py` does not.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import compiler, compiler_machinery, lowering, typed_passes
from numba.core.compiler_lock import global_compiler_lock

from mrstat.compute.building.translation import ARITHMETIC, translated
from mrstat.compute.compiling import Kernel, Source
from mrstat.compute.machine_code import MachineCode
from mrstat.compute.simd import BYTES

_BARE = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
_NO_UNROLLING = "llvm.loop.unroll.runtime.disable"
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


class _RolledLowering(lowering.Lower):  # type: ignore[misc]
    """A kernel's loops of unknown length are short, so an unrolled copy costs more than it saves.

    Each loop is marked, since LLVM's option for this would hold for the whole process.
    """

    def post_lower(self) -> None:
        super().post_lower()
        self.function.attributes.alignstack = BYTES  # or a spilled vector straddles two cache lines
        self.function.attributes.add("nounwind")  # llvmlite writes that only beside another
        mark = self.module.add_metadata([self.module.add_metadata([_NO_UNROLLING])])
        if len(mark.operands) == 1:
            mark.operands = _Cycle((mark, *mark.operands))
        for block in self.function.blocks:
            if block.terminator and block.terminator.opname == "br":
                block.terminator.set_metadata("llvm.loop", mark)


class _Cycle(tuple[Any, ...]):
    """LLVM wants a loop's mark to begin with itself, which llvmlite could not hash."""

    def __hash__(self) -> int:
        return hash(self[1:])


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _RolledPass(typed_passes.NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "mrstat_lowering", _RolledLowering


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        steps = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        usual = typed_passes.NativeLowering
        steps.passes = [
            (_RolledPass if kind is usual else kind, text) for kind, text in steps.passes
        ]
        steps.finalize()
        return [steps]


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
    function, is_helper = translated(source, dispatcher), not isinstance(source, Kernel)
    compiled = numba.njit(
        function, forceinline=is_helper, pipeline_class=_Compiler, **ARITHMETIC, **_BARE
    )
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
