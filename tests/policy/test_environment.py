from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torchrl.envs.utils import check_env_specs

from simopt.methods.random_walk import RandomWalk
from simopt.methods.surrogate.papers import SMALL
from simopt.policy.actor import Actions, act, draw_noise
from simopt.policy.environment import SLOTS, EpisodeCollector, SearchEnv
from simopt.policy.episode import Ending, Episode, Rules
from simopt.policy.game import Games, Summary
from simopt.policy.memory import REPLAY_ROWS, Memory
from simopt.policy.metered_game import MeteredGame
from simopt.policy.module import ActorCritic
from simopt.policy.paper_game import PaperGame, PaperGames
from simopt.problem import Family, Objective
from simopt.testbed import built_in

HUMP = built_in("three_hump")
CALL, WAIT = np.array([1.0, 0.0]), np.array([0.0, 0.0])


def module(kind="epsilon", **rules):
    return ActorCritic(2, kind, surrogate=replace(SMALL, steps=5), rules=Rules(**rules))


def game(spec, family=HUMP, seed=0, memory=None):
    return PaperGame(spec, family.member(seed), seed, memory or Memory())


def collector(model):
    spec = model.spec
    return EpisodeCollector(SearchEnv(spec.observations + spec.hints, spec.sizes), model.actor, spec.observations)


def play(one, action):
    rewards, summary = [], None
    while summary is None:
        reward, summary = one.step(action)
        rewards.append(reward)
    return rewards, summary


@pytest.mark.parametrize("kind", ["when", "epsilon", "warm", "general"])
def test_the_specs_hold(kind):
    spec = module(kind).spec
    env = SearchEnv(spec.observations + spec.hints, spec.sizes)
    general = Games(lambda seed: MeteredGame(built_in("suite/tune/2"), seed))
    env.deal(general if kind == "general" else PaperGames(spec, HUMP, Memory()), {0: 0, 5: 1})
    check_env_specs(env)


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


def test_one_collector_gives_whole_episodes_of_the_present_actor_whatever_their_company():
    torch.manual_seed(0)
    model, family = module(steps=20, calls=3), built_in("three_hump_family")
    one = collector(model)
    played = one.collect(PaperGames(model.spec, family, Memory(), threads=2), dict(enumerate(range(7, 13))))
    assert [summary.seed for summary, _ in played.values()] == list(range(7, 13))
    for summary, steps in played.values():
        assert steps["next", "terminated"].flatten().tolist() == [False] * (len(steps) - 1) + [True]
        assert steps["next", "reward"].sum() == summary.reward
        assert steps["action"][:, 0].bool().tolist() == summary.called
        assert torch.equal(steps["next", "observation"][:-1], steps["observation"][1:])
    summary, together = played[2]
    ((_, alone),) = one.collect(PaperGames(model.spec, family, Memory()), {2: 9}).values()
    torch.testing.assert_close(alone["observation"], together["observation"], rtol=0, atol=1e-4)
    by_hand = game(model.spec, family, 9)
    for action in together["action"].double().numpy():
        by_hand.observe()
        _, ended = by_hand.step(action)
    assert ended.path == pytest.approx(summary.path, abs=1e-4)
    model.actor.heads.bias.data[0] = 99
    assert one.collect(PaperGames(model.spec, family, Memory()), {0: 7})[0][0].called == [True] * 3


class Countdown:
    """Lasts as many steps as its seed says."""

    def __init__(self, seed):
        self.seed = self.left = seed

    def observe(self):
        return np.full(13, float(self.left))

    def step(self, action):
        self.left -= 1
        return 1.0, None if self.left else Summary(self.seed, self.seed, True, 0, [], np.zeros(0), [])


def test_more_episodes_than_slots_are_all_played_whole():
    lengths = np.random.default_rng(0).integers(1, 12, 2 * SLOTS + 3).tolist()
    played = collector(module()).collect(Games(Countdown), dict(enumerate(lengths)))
    found = [steps["observation"][:, 0].tolist() for _, steps in played.values()]
    assert found == [list(range(length, 0, -1)) for length in lengths]


def test_actions_drawn_from_an_episode_s_noise_follow_their_distribution():
    rng = np.random.default_rng(0)
    noise = torch.tensor(np.array([draw_noise(rng, 1) for _ in range(5_000)]))
    actions = act([torch.full((5_000, 1), value) for value in (-1.0, 0.3, 0.5)], noise)
    assert actions[:, 0].mean().item() == pytest.approx(1 / (1 + np.e), abs=0.02)
    assert stats.kstest(actions[:, 1], stats.norm(0.3, 0.5).cdf).pvalue > 0.01


def test_the_papers_actor_sees_the_raw_state_and_starts_at_even_odds():
    model = ActorCritic(2, networks="papers", hand_set_odds=False, surrogate={"steps": 5})
    one = game(model.spec)
    for action in (CALL, WAIT, CALL):
        one.step(action)
    seen = one.observe()
    assert [*seen[:3], *seen[4:]] == pytest.approx([0, 3, 2, *(one.search.design + np.array([2, 0]))])
    early, late = torch.tensor([[0, 1, 1, 0.1, 2, 0], [0, 60, 1, 0.1, 2, 0]])
    assert [model.actor(state)[0].sigmoid().item() for state in (early, late)] == pytest.approx([0.5, 0.5], abs=0.06)
    assert not ActorCritic(2, hand_set_odds=False).actor.direct.any()


def test_a_size_counts_only_with_a_call():
    actions = Actions(torch.full((2, 1), 0.4), torch.full((2, 1), 0.2), torch.full((2, 1), 0.5))
    p = 1 / (1 + np.exp(-0.4))
    expected = [np.log(1 - p), np.log(p) + stats.norm(0.2, 0.5).logpdf(1.0)]
    assert actions.log_prob(torch.tensor([[0.0, 1.0], [1.0, 1.0]])).tolist() == pytest.approx(expected, rel=1e-5)
    moved = Actions(torch.zeros(2, 1), torch.tensor([[9.0], [0.7]]), torch.full((2, 1), 0.5))
    call, size = actions.divergences(moved, torch.tensor([0.0, 1.0]))
    assert (call.item(), size.item()) == pytest.approx((stats.entropy([p, 1 - p], [0.5, 0.5]), 0.5), rel=1e-4)


def test_the_warm_kind_keeps_half_of_its_weights_and_of_its_replay():
    spec, memory, rng = module("warm", steps=1).spec, Memory(), np.random.default_rng(0)
    for iteration in range(3):  # each calls in a box of its own, so that its samples can be told apart
        games = PaperGames(spec, HUMP, memory, keep_memory_of=2)
        pair = [games.new(seed) for seed in (0, 1)]
        for one in pair:
            one.search.design = np.array([0.0, 10.0 * iteration])
        memory = memory.after([summary.memory for _, summary in games.step(pair, [CALL] * 2)], rng)
    ages = np.bincount(np.round(memory.replay.designs[:, 1] / 10).astype(int))
    assert ages / REPLAY_ROWS == pytest.approx([1 / 8, 1 / 4, 1 / 2], rel=0.05)
    frozen = replace(spec, surrogate=replace(spec.surrogate, rate=1e-12))
    following = game(frozen, memory=Memory.from_state(memory.state()))
    following.step(CALL)
    new = 2 * following.model.surrogate.weights[-200:] - memory.weights["weights"][-200:]
    assert 0.9 < new.abs().max() * 32**0.5 < 1.001  # half are the old weights, half those of a new layer of 32 units


def test_a_replay_is_fitted_where_it_lies_in_the_box_and_only_for_its_own_simulator():
    spec = replace(module("warm", steps=1).spec, surrogate=replace(SMALL, width=16, steps=60))
    problem = replace(HUMP.member(0), objective=Objective(), settings=replace(HUMP.member(0).settings, samples=50))

    def level(height, name, at, memory):
        flat = replace(problem, name=name, simulator=lambda psi, x, rng: height + rng.standard_normal(len(x)))
        one = PaperGame(spec, flat, 0, memory)
        one.search.design = np.array([at, 0.0])
        one.step(CALL)
        left = Memory.of_episode(flat, {}, one.search.history * 20, 1)
        return one.model.predict(np.array([at, 0.0])).value, left

    _, high = level(10, "a", 0, Memory())
    assert level(0, "a", 0, high)[0] > 5
    assert [level(0, "a", 3, high)[0], level(0, "b", 0, high)[0]] == pytest.approx([0, 0], abs=0.5)


def test_the_general_policy_is_rewarded_against_the_hand_written_gate_and_sees_no_scale():
    family, plain = built_in("suite/tune/2"), np.array([1.0, 0.0, 0.0])
    assert not any(play(MeteredGame(family, 0), plain)[0])
    problem = family.member(0)
    scaled = replace(problem, simulator=lambda psi, x, rng: 1024 * problem.simulator(psi, x, rng))
    games = [MeteredGame(each, 0) for each in (family, Family.of(scaled))]
    for each in games * 2:
        each.step(plain)
    assert games[0].observe() == pytest.approx(games[1].observe(), abs=1e-4)
