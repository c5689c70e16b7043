"""Run a kernel's tasks on threads, with no `prange` of its own.

Numba compiles all that a `prange` calls three more times. The kernels of a first CT run are therefore
handed, by address, to one small loop that is compiled once.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import ONLY_PRANGE, on_threads

_WORD = cgutils.intp_t


def _call(builder: Any, address: Any, arguments: list[Any]) -> None:
    kind = ir.FunctionType(ir.VoidType(), [_WORD] * len(arguments))
    builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


@intrinsic
def _call_task(typing: Any, address: Any, data: Any, number: Any) -> Any:
    return types.none(*[types.intp] * 3), lambda _, builder, __, values: _call(builder, values[0], values[1:])


def _loop(address: int, data: int, count: int) -> None:
    for number in prange(count):
        _call_task(address, data, number)


@functools.cache
def _compiled_loop() -> Any:
    options = {"sig": types.none(*[types.intp] * 3), "parallel": dict(ONLY_PRANGE)}
    try:
        return numba.cfunc(cache=True, **options)(_loop)
    except RuntimeError:  # Numba found no writable folder for its cache.
        return numba.cfunc(**options)(_loop)


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Return the array without its count of references, over which the threads would fight."""
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    array.meminfo = cgutils.get_null_value(array.meminfo.type)
    return array._getvalue()


def launcher(task: Any) -> Any:
    """Return a launcher for kernels: `launch(loop, count, arguments)` calls `task(number, *arguments)` for
    each number under `count`, and returns whether none of them raised. `loop` comes from `run`.
    """

    @intrinsic
    def launch(typing: Any, loop: Any, count: Any, arguments: Any) -> Any:
        signature = typing.resolve_function_type(numba.typeof(task), (types.intp, *arguments), {})
        compiled = task.overloads[signature.args]

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            context.add_linking_libs([compiled.library])
            data = cgutils.alloca_once_value(
                builder, cgutils.make_anonymous_struct(builder, [cgutils.true_byte, values[2]])
            )
            kind = ir.FunctionType(ir.VoidType(), [_WORD] * 2)
            entry = ir.Function(builder.module, kind, builder.module.get_unique_name("task"))
            entry.linkage, inner = "internal", ir.IRBuilder(entry.append_basic_block())
            shared = inner.inttoptr(entry.args[0], data.type)
            given = cgutils.unpack_tuple(inner, inner.load(cgutils.gep_inbounds(inner, shared, 0, 1)))
            given = [_borrowed(context, inner, *pair) for pair in zip(arguments, given, strict=True)]
            status, _ = context.call_internal_no_propagate(
                inner, compiled.fndesc, signature, [entry.args[1], *given]
            )
            with inner.if_then(status.is_error):
                inner.store(cgutils.false_byte, cgutils.gep_inbounds(inner, shared, 0, 0))
            inner.ret_void()
            address = builder.ptrtoint(data, _WORD)
            with builder.if_else(cgutils.is_null(builder, values[0])) as (alone, together):
                with alone, cgutils.for_range(builder, values[1]) as each:
                    builder.call(entry, [address, each.index])
                with together:
                    _call(builder, values[0], [builder.ptrtoint(entry, _WORD), address, values[1]])
            return cgutils.is_not_null(builder, builder.load(cgutils.gep_inbounds(builder, data, 0, 0)))

        return types.boolean(types.intp, types.intp, arguments), generate

    return launch


def run(kernel: Callable[..., bool], *arguments: Any) -> None:
    """Call `kernel(loop, *arguments)`, which returns what its launches do."""
    if not on_threads(lambda: kernel(_compiled_loop().address, *arguments), lambda: kernel(0, *arguments)):
        raise MemoryError("a kernel found no memory for its work")
