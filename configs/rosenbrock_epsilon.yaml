# The learned-ε policy, on the Rosenbrock family.
seed_everything: 0
trainer:
  max_epochs: 8
  check_val_every_n_epoch: 4
model:
  kind: epsilon
  rules: {steps: 400, calls: 25}  # shorter episodes than the papers', with a smaller penalty for failure
  surrogate: {width: 16, batch_size: 64, steps: 80}  # about a quarter of the default's time, and nearly as accurate
  ppo:
    gae_lambda: 0.97
    actor_updates: 20
    actor_half_life: 15
    call_kl: 0.01
    size_kl: 0.04
    critic_first: true
    critic_rate: 0.01
    critic_updates: 60
    critic_error: 0.05
data:
  problem: rosenbrock_family
  episodes: 32
  val_episodes: 32
