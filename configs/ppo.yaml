# The learned-ε policy, on the three-hump family.
seed_everything: 0
trainer:
  max_epochs: 30
  check_val_every_n_epoch: 10
model:
  kind: epsilon
  rules: {steps: 200, calls: 12}  # shorter episodes than the papers', with a smaller penalty for failure
  surrogate: {width: 16, batch_size: 64, steps: 80}  # about a quarter of the default's time, and nearly as accurate
  ppo:
    gae_lambda: 0.97
    actor_updates: 20
    actor_half_life: 15
    call_kl: 0.02
    size_kl: 0.06
    critic_first: true
    critic_rate: 0.01
    critic_updates: 60
    critic_error: 0.05
data:
  problem: three_hump_family
  episodes: 32
  val_episodes: 32
