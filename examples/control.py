"""Receding-horizon control of a car with a throttle and a gearbox, as one jitted `scan`.

Each step plans the next few seconds with a small budget, and applies the first move. The car's
state is in `args`, and what is left of the last plan is the `start`.
"""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import catcma_jax as cc

HORIZON, STEPS, BUDGET, SEEDS = 8, 90, 200, 16
PULL, BEST_SPEED = jnp.array([4.0, 2.6, 1.8]), jnp.array([5.0, 15.0, 27.0])  # by gear
space = {"throttle": cc.Float(-1, 1, shape=HORIZON), "gear": cc.Int(0, 2, shape=HORIZON)}


def wanted_speed(time):
    return 15 - 12 * jnp.cos(time / 11)


def drive(car, move):
    """The car one second later, and what that second cost."""
    time, speed, old_gear = car
    throttle, gear = move["throttle"], move["gear"]
    pull = PULL[gear] * jnp.exp(-(((speed - BEST_SPEED[gear]) / 9) ** 2))
    speed += jnp.where(throttle > 0, pull, 3) * throttle - 0.0008 * speed**2
    fuel, shifting = 0.5 * jnp.maximum(throttle, 0) ** 2, 0.2 * (gear != old_gear)
    return (time + 1, speed, gear), (speed - wanted_speed(time + 1)) ** 2 + fuel + shifting


def cost_of_plan(plan, car):
    return jax.lax.scan(drive, car, plan)[1].sum()


def journey(key, warm):
    def step(carry, key):
        car, plan = carry
        start = plan if warm else None
        plan = cc.minimize(
            cost_of_plan, space, key=key, max_evaluations=BUDGET, args=(car,), start=start
        ).params
        move = {name: moves[0] for name, moves in plan.items()}
        rest = {name: jnp.append(moves[1:], moves[-1]) for name, moves in plan.items()}
        car, cost = drive(car, move)
        return (car, rest), move | {"speed": car[1], "cost": cost}

    car = jnp.float32(0), jnp.float32(3), jnp.int32(0)
    idle = {"throttle": jnp.zeros(HORIZON), "gear": jnp.zeros(HORIZON, int)}
    return jax.lax.scan(step, (car, idle), jax.random.split(key, STEPS))[1]


figure, axes = plt.subplots(3, sharex=True, figsize=(7, 5), layout="constrained")
times, costs = jnp.arange(1, STEPS + 1), {}
for name, warm in {"from nothing": False, "from the last plan": True}.items():
    logs = jax.jit(jax.vmap(functools.partial(journey, warm=warm)))(
        jax.random.split(jax.random.key(0), SEEDS)
    )
    costs[name] = logs["cost"].sum(axis=1)
    print(f"{name}: median cost {jnp.median(costs[name]):.1f}")
    for ax, quantity in zip(axes, ["speed", "throttle", "gear"], strict=True):
        ax.plot(times, logs[quantity][0], label=name, drawstyle="steps-mid")
        ax.set_ylabel(quantity)
wins = jnp.sum(costs["from the last plan"] < costs["from nothing"])
print(f"The last plan wins on {wins} of {SEEDS} seeds.")
axes[0].plot(times, wanted_speed(times), "k:", label="wanted")
axes[0].legend()
axes[2].set(xlabel="seconds", yticks=range(3))
figure.savefig("control.png", dpi=80)
print("Wrote control.png")
