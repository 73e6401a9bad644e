from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torchrl.envs.utils import check_env_specs

from simopt.methods.random_walk import RandomWalk
from simopt.methods.surrogate.papers import SMALL
from simopt.policy.actor import Actions
from simopt.policy.environment import SearchEnv, collect
from simopt.policy.episode import Ending, Episode, Rules
from simopt.policy.game import PaperGame
from simopt.policy.memory import Memory
from simopt.policy.metered_game import MeteredGame
from simopt.policy.module import ActorCritic
from simopt.problem import Family
from simopt.testbed import built_in

HUMP = built_in("three_hump")
CALL, WAIT = np.array([1.0, 0.0]), np.array([0.0, 0.0])


def module(kind="epsilon", **rules):
    return ActorCritic(2, kind, surrogate=replace(SMALL, steps=5), rules=Rules(**rules))


def game(spec, family=HUMP, seed=0, memory=None):
    return PaperGame(spec, family, seed, memory or Memory(), torch.device("cpu"))


def environment(spec, seeds=(0,)):
    def new(seed):
        return MeteredGame(built_in("suite/tune/2"), seed) if spec.kind == "general" else game(spec, seed=seed)

    return SearchEnv(new, seeds, spec.observations, spec.sizes)


def play(one, action):
    rewards, summary = [], None
    while summary is None:
        reward, summary = one.step(action)
        rewards.append(reward)
    return rewards, summary


@pytest.mark.parametrize("kind", ["when", "epsilon", "warm", "general"])
def test_the_specs_hold(kind):
    check_env_specs(environment(module(kind).spec))


def test_the_three_endings_and_their_rewards():
    spec = module(steps=5, calls=3).spec
    assert play(game(spec), CALL)[0] == [-1, -1, -2]
    assert play(game(spec), WAIT)[0] == [-1, 0, 0, 0, -3]  # without a surrogate, the first step has to call
    rewards, summary = play(game(spec, Family.of(replace(HUMP.member(0), paper_target=0.0))), WAIT)
    assert (rewards, summary.solved) == ([-1], True)


def test_the_action_sets_the_width_of_the_call_and_a_reset_simulates_nothing():
    one = game(module().spec)
    assert one.observe()[0] == 1
    assert one.episode.meter.samples == 0
    one.step(np.array([1.0, np.log(3)]))
    assert 0.75 < max(np.abs(e.design).max() for e in one.search.history) <= 1.5
    assert one.observe()[0] == 0


def test_a_problem_without_an_exact_value_is_checked_by_counted_samples():
    problem, rng = replace(HUMP.member(0), exact=None), np.random.default_rng(0)
    episode = Episode(problem, RandomWalk(problem, rng), Rules(steps=3), rng).run()
    assert (episode.ending, episode.oracle_samples, episode.calls) == (Ending.STEPS, 30_000, 0)
    assert episode.values == pytest.approx(
        [HUMP.member(0).exact(problem.space.to_psi(d)) for d in episode.path[1:]], abs=0.02
    )


def test_the_collector_gives_whole_on_policy_episodes_whatever_their_order():
    model = module(steps=20, calls=3)
    played = collect(environment(model.spec, [7, 8, 9]), model._policy(), 3)
    assert [summary.seed for summary, _ in played] == [7, 8, 9]
    for summary, steps in played:
        assert steps["next", "terminated"].flatten().tolist() == [False] * (len(steps) - 1) + [True]
        assert steps["next", "reward"].sum() == summary.reward
        assert steps["action"][:, 0].bool().tolist() == summary.called
        torch.testing.assert_close(
            Actions(*model.actor(steps["observation"])).log_prob(steps["action"]), steps["action_log_prob"]
        )
    ((_, alone),) = collect(environment(model.spec, [9]), model._policy(), 1)
    assert torch.equal(alone["action"], played[2][1]["action"])


def test_a_size_counts_only_with_a_call():
    actions = Actions(torch.full((2, 1), 0.4), torch.full((2, 1), 0.2), torch.full((2, 1), 0.5))
    p = 1 / (1 + np.exp(-0.4))
    expected = [np.log(1 - p), np.log(p) + stats.norm(0.2, 0.5).logpdf(1.0)]
    assert actions.log_prob(torch.tensor([[0.0, 1.0], [1.0, 1.0]])).tolist() == pytest.approx(expected, rel=1e-5)
    moved = Actions(torch.zeros(2, 1), torch.tensor([[9.0], [0.7]]), torch.full((2, 1), 0.5))
    call, size = actions.divergences(moved, torch.tensor([0.0, 1.0]))
    assert (call.item(), size.item()) == pytest.approx((stats.entropy([p, 1 - p], [0.5, 0.5]), 0.5), rel=1e-4)


def test_the_warm_kind_keeps_half_of_its_weights_and_of_its_replay():
    spec, memory = module("warm", steps=1).spec, Memory()
    for seed in range(3):
        play(game(spec, seed=seed, memory=memory), CALL)
    assert [len(e.losses) for e in memory.replay] == [375] * 5 + [750] * 5 + [1_500] * 5
    frozen = replace(spec, surrogate=replace(spec.surrogate, rate=1e-12))
    following = game(frozen, memory=Memory.from_state(memory.state()))
    following.step(CALL)
    assert len(following.model.evaluations) == 20
    new = 2 * following.model.surrogate.weights[-200:] - memory.weights["weights"][-200:]
    assert 0.9 < new.abs().max() * 32**0.5 < 1.001  # half are the old weights, half those of a new layer of 32 units


def test_the_general_policy_is_rewarded_against_the_hand_written_gate_and_sees_no_scale():
    family, plain = built_in("suite/tune/2"), np.array([1.0, 0.0, 0.0])
    assert not any(play(MeteredGame(family, 0), plain)[0])
    problem = family.member(0)
    scaled = replace(problem, simulator=lambda psi, x, rng: 1024 * problem.simulator(psi, x, rng))
    games = [MeteredGame(each, 0) for each in (family, Family.of(scaled))]
    for each in games * 2:
        each.step(plain)
    assert games[0].observe() == pytest.approx(games[1].observe(), abs=1e-4)
