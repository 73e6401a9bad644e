# The networks and settings of "Simulating, fast and slow", appendices B and C. They need many hours on a CPU.
seed_everything: 0
trainer:
  max_epochs: 200
model:
  kind: epsilon
  networks: papers
  hand_set_odds: false
  width: 256
  rules: {steps: 1000, calls: 50}
  surrogate:
    members: 3
    width: 256
    depth: 2
    activation: relu
    noise: 100
    score: squared
    standardise: false
    epochs: 2
    batch_size: 512
    rate: 1.0e-3
    decay: false
    gradient_samples: 10000
    uncertainty_samples: 100
    clip_gradient: false
    warm_share: 1.0
  ppo:
    clip: 0.2
    gae_lambda: 0.95
    actor_rate: 3.0e-4
    actor_half_life: null
    actor_updates: 20
    call_kl: 3.0e-3
    size_kl: 1.0e-2
    critic_rate: 1.0e-4
    critic_updates: 10
    critic_error: 30
data:
  problem: three_hump_family
  episodes: 16
