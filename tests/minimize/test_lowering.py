"""What the programs for GPUs and TPUs hold, as far as lowering can show without a device."""

import re

import jax
import jax.numpy as jnp
import pytest
from jax.extend.mlir import ir

import catcma_jax as cc
from tests.helpers import generation, mixed_space

BOX = cc.Float(-1, 1, shape=3)
TREE = cc.OneOf({"a": mixed_space(), "b": cc.Float()})


def last_leaf(p):
    return jnp.sum(jax.tree.leaves(p)[-1])


def steps(space, **arguments):
    opt = cc.CatCMA(space, **arguments)

    def one(key):
        state = opt.restart(generation(opt, last_leaf, opt.init(key)))
        return opt.encode(state, opt.ask(state).params), opt.best(state), state.covariance

    return jax.vmap(one)


def whole(call, fn, space, **arguments):
    return jax.vmap(lambda key: call(fn, space, key=key, max_evaluations=1000, **arguments))


def front(**arguments):
    return whole(cc.pareto, lambda x: cc.Outcome(x, x[0]), BOX, **arguments)


def steps_of_a_front(**arguments):
    opt = cc.ParetoCatCMA(BOX, objectives=2, constraints=1, **arguments)

    def one(key):
        state = opt.init(key)
        population = opt.ask(state)
        return opt.tell(state, population, population.params[:, :2], population.params[:, :1])

    return jax.vmap(one)


def slow(x):
    return jax.lax.fori_loop(0, 1000, lambda _, y: jnp.sin(y), x).sum()


# Name: the program, and how many loops ask whether to stop. One that fits a model is such a loop.
PATHS = {
    "steps": (lambda: steps(mixed_space() | {"many": cc.Categorical(40)}), 0),
    "large": (lambda: steps(cc.Float(shape=130), variant="paper"), 0),
    "crowded": (lambda: steps(BOX, population_size=64, variant="paper"), 0),
    "diagonal": (lambda: steps(cc.Float(shape=100), covariance="diagonal"), 0),
    "surrogate": (lambda: steps(mixed_space(), surrogate=True), 1),
    "noisy": (lambda: whole(cc.minimize, last_leaf, TREE, noisy=True, covariance="low-rank"), 1),
    "branches": (lambda: whole(cc.minimize, last_leaf, TREE), 1),
    "constraints": (lambda: whole(cc.minimize, lambda x: cc.Outcome(x[0], x), BOX), 1),
    "gradients": (
        lambda: whole(cc.minimize, lambda x: cc.Outcome(x[0], x), BOX, gradient=True),
        1,
    ),
    "front": (front, 1),
    "noisy front": (lambda: front(noisy=True), 1),
    "front's surrogate": (lambda: steps_of_a_front(surrogate=True), 1),
    "ipop": (lambda: whole(cc.minimize, last_leaf, BOX, restarts="ipop", runs=3), 2),
}


def operations(root, functions, loops=()):
    """Each operation that `root` runs, with the loops around it."""
    for region in root.regions:
        for block in region:
            for view in block:
                yield (op := view.operation), loops
                inside = functions[op.attributes["callee"].value] if op.name == "func.call" else op
                around = (*loops, op) if op.name == "stablehlo.while" else loops
                yield from operations(inside, functions, around)


def constant(value):
    """The integer that a value always is, or `None`. A choice by platform is such a value."""
    if not isinstance(value, ir.OpResult):
        return None
    op = value.owner.operation
    if op.name == "stablehlo.constant":
        return ir.DenseIntElementsAttr(op.attributes["value"])[0]
    if op.name == "stablehlo.case" and (index := constant(op.operands[0])) is not None:
        return constant(list(op.regions[index].blocks[0])[-1].operands[0])
    return None


def length(loop):
    """How many rounds a loop has, if that is fixed."""
    test = list(loop.regions[0].blocks[0])[-1].operands[0].owner.operation
    return constant(test.operands[1]) if test.name == "stablehlo.compare" else None


def lowered(program, platform):
    lowering = jax.jit(program).trace(jnp.arange(16)).lower(lowering_platforms=(platform,))
    module = lowering.compiler_ir()
    functions = {f.name.value: f for f in module.body if f.operation.name == "func.func"}
    return lowering.as_text(), module, list(operations(functions["main"], functions))


def waits(found):
    """The conditionals and the loops that depend on data."""
    cases = [op for op, _ in found if op.name in ("stablehlo.case", "stablehlo.if")]
    loops = [op for op, _ in found if op.name == "stablehlo.while"]
    return (
        [op for op in cases if constant(op.operands[0]) is None],
        [op for op in loops if length(op) is None],
    )


@pytest.mark.parametrize(
    "path",
    [pytest.param(x, marks=() if x in ("steps", "ipop") else pytest.mark.slow) for x in PATHS],
)
def test_it_lowers_for_accelerators(path):
    make, stages = PATHS[path]
    program = jax.jit(make())
    for platform in ("cuda", "tpu"):
        text, _module, found = lowered(program, platform)
        assert "callback" not in text
        assert "f64>" not in text
        assert "optimization_barrier" not in text  # which marks a form for the CPU
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
        assert products or path not in ("large", "surrogate")

        conditionals, loops = waits(found)
        if path == "large":  # it skips its factorisation, which has loops of its own on a TPU
            assert conditionals
            continue
        assert (len(conditionals), len(loops)) == (0, stages)
        asking = [around for _, around in found if len(around) > 1 and around[0] in loops]
        block = 2 if "surrogate" in path else 16
        assert {length(around[1]) for around in asking} == ({block} if stages else set())


def test_a_costly_objective_is_not_called_past_the_end():
    _, _module, found = lowered(whole(cc.minimize, slow, BOX), "cuda")
    depths = {len(around) for op, around in found if op.name == "stablehlo.sine"}
    assert depths == {2}  # the search's loop and its own


def test_the_cpu_still_skips_work():
    _, _module, found = lowered(whole(cc.minimize, last_leaf, BOX), "cpu")
    assert waits(found)[0]


def test_a_gpu_is_told_the_layout_of_the_state_unless_the_program_is_exported():
    program = jax.jit(steps(BOX))
    assert "LayoutConstraint" in lowered(program, "cuda")[0]
    assert "LayoutConstraint" not in lowered(program, "tpu")[0]
    assert jax.export.export(program, platforms=["cuda", "cpu"])(jnp.arange(16)).mlir_module()
