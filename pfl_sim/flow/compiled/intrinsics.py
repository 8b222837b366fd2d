"""Stand-ins for what Numba does not vectorise: `math.exp`, `max`, and the search for a few set flags among many."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

# For each width in bits: the polynomial's degree, and the format's mantissa bits and exponent bias.
_FORMATS = {32: (4, 23, 127), 64: (10, 52, 1023)}
FLAGS_IN_A_WORD = 64


@intrinsic
def exp2(typing_context: Any, x: Any) -> Any:
    """2^x for |x| < 126, in x's own precision: relative error below 4e-6 in float32, 1e-14 in float64."""
    degree, mantissa_bits, bias = _FORMATS[x.bitwidth]
    fit = np.polynomial.Chebyshev.interpolate(np.exp2, degree, domain=[-0.5, 0.5])
    coefficients = fit.convert(kind=np.polynomial.Polynomial).coef[::-1]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real, integer, fused = arguments[0].type, ir.IntType(x.bitwidth), ["contract"]
        whole = builder.call(builder.module.declare_intrinsic("llvm.rint", [real]), arguments)
        fraction = builder.fsub(arguments[0], whole)
        value = real(float(coefficients[0]))
        for coefficient in coefficients[1:]:
            product = builder.fmul(value, fraction, flags=fused)
            value = builder.fadd(product, real(float(coefficient)), flags=fused)
        exponent = builder.fptosi(whole, ir.IntType(32))
        if x.bitwidth > 32:
            exponent = builder.sext(exponent, integer)
        bits = builder.shl(builder.add(exponent, integer(bias)), integer(mantissa_bits))
        return builder.fmul(value, builder.bitcast(bits, real))

    return x(x), generate


@intrinsic
def larger(typing_context: Any, x: Any, y: Any) -> Any:
    """The larger of two finite numbers of one type, in the form that LLVM knows as a reduction."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real = arguments[0].type
        maximum = builder.module.declare_intrinsic("llvm.maxnum", [real], ir.FunctionType(real, [real, real]))
        return builder.call(maximum, arguments, fastmath=("fast",))

    return x(x, x), generate


@intrinsic
def flags_as_bits(typing_context: Any, flags: Any, first: Any) -> Any:
    """A word whose bit i is flags[first + i]. `flags` is a contiguous array of bytes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.IntType(8), FLAGS_IN_A_WORD)
        start = builder.gep(context.make_array(flags)(context, builder, arguments[0]).data, arguments[1:])
        loaded = builder.load(builder.bitcast(start, vector.as_pointer()), align=1)
        return builder.bitcast(builder.icmp_unsigned("!=", loaded, vector(None)), ir.IntType(FLAGS_IN_A_WORD))

    return types.int64(flags, types.intp), generate


@intrinsic
def lowest_bit(typing_context: Any, word: Any) -> Any:
    """The place of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return word(word), generate
