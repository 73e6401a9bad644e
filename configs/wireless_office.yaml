# The learned-ε policy for antenna placement in the office, on the built-in model.
seed_everything: 0
trainer:
  max_epochs: 10
model:
  kind: epsilon
  networks: scaled  # 80 episodes are too few to narrow the wide first spread of ε that `extended` has
  rules: {steps: 60, calls: 8}  # the check after each step takes longer than the step
data:
  problem: wireless_office_family
  episodes: 8
  val_episodes: 8
