# The learned-ε policy with a warm-started surrogate, on the three-hump family.
seed_everything: 0
trainer:
  max_epochs: 20
  check_val_every_n_epoch: 10
model:
  kind: warm
  rules: {steps: 400, calls: 15}  # shorter episodes than the papers', with a smaller penalty for failure
data:
  problem: three_hump_family
  episodes: 16
  val_episodes: 16
