# The policy that decides when to call, on the Rosenbrock family.
seed_everything: 0
trainer:
  max_epochs: 20
  check_val_every_n_epoch: 10
model:
  kind: when
  call_probability: 0.99  # start out calling sooner: a stale surrogate overshoots this narrow valley
  rules: {steps: 400, calls: 15}  # shorter episodes than the papers', with a smaller penalty for failure
data:
  problem: rosenbrock_family
  episodes: 8
  val_episodes: 16
