"""A hint that tells XLA how to store an array."""

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

try:
    from jax.experimental.layout import Layout, with_layout_constraint
except ImportError:
    _HAS_LAYOUTS = False
else:
    _HAS_LAYOUTS = True

# A primitive of its own, since only when lowering is it known whether `jax.export` is the caller.
_row_major = core.Primitive("catcma_row_major")


def row_major(x: jax.Array) -> jax.Array:
    """The same array, which a CPU or GPU stores with its last axis contiguous.

    If `x` is the transpose of a loop's state, the loop then holds that state transposed. Otherwise
    XLA would transpose it in every round, in a kernel for each slice that is read.
    """
    return _row_major.bind(x)


def _unchanged(_: mlir.LoweringRuleContext, x: mlir.ir.Value) -> list[mlir.ir.Value]:
    return [x]


def _constrained(context: mlir.LoweringRuleContext, x: mlir.ir.Value) -> list[mlir.ir.Value]:
    """The lowering for a CPU or GPU. `jax.export` would refuse to serialise the constraint."""
    parameters = getattr(context.module_context, "lowering_parameters", None)
    if not _HAS_LAYOUTS or getattr(parameters, "for_export", True) or _may_be_split(context):
        return [x]

    def constrain(x: jax.Array) -> jax.Array:
        return with_layout_constraint(x, Layout(tuple(range(x.ndim))))

    return mlir.lower_fun(constrain, multiple_results=False)(context, x)


def _may_be_split(context: mlir.LoweringRuleContext) -> bool:
    """Whether XLA may yet split an array among devices, as it may outside a `shard_map`.

    For a constraint it would gather the parts on every device, or fail if they are uneven.
    """
    axes = getattr(context.module_context, "axis_context", None)
    if (mesh := getattr(axes, "mesh", None)) is not None:
        return set(mesh.axis_names) != set(getattr(axes, "manual_axes", ()))
    return getattr(axes, "num_devices", None) != 1


_row_major.def_impl(lambda x: x)
_row_major.def_abstract_eval(lambda x: x)
# Derivatives and further batch axes drop the hint.
ad.primitive_jvps[_row_major] = lambda primals, tangents: (primals[0], tangents[0])
batching.fancy_primitive_batchers[_row_major] = lambda _, arrays, axes: (arrays[0], axes[0])
mlir.register_lowering(_row_major, _unchanged)
mlir.register_lowering(_row_major, _constrained, platform="cpu")
mlir.register_lowering(_row_major, _constrained, platform="gpu")
