# A checkpoint for the next problem of a family: a surrogate, trained within --data.samples, and a policy that
# decides how much a later run still simulates. It needs no target, and PPO's episodes simulate nothing.
seed_everything: 0
trainer:
  max_epochs: 24
  check_val_every_n_epoch: 12
model:
  kind: transfer
  call_probability: 0.7
  hand_set_odds: false
  ppo:
    gae_lambda: 0.7
    actor_updates: 20
    actor_half_life: 12
    call_kl: 0.03
    size_kl: 0.06
    critic_first: true
    critic_rate: 0.01
    critic_updates: 20
    critic_error: 0.0001
data:
  problem: three_hump_family
  episodes: 96
  val_episodes: 256
