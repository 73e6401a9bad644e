# The general policy: it steers `auto` on any problem, and trains on the tuning part of the generated suite.
seed_everything: 0
trainer:
  max_epochs: 12
  check_val_every_n_epoch: 12
model:
  kind: general
  call_probability: 0.9
  ppo: {clip: 0.2, size_kl: 0.02, critic_error: 0.05}
data:
  problem: suite
  episodes: 24
  val_episodes: 8
