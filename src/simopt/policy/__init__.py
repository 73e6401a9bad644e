"""Learning when to call the simulator: episodes, the environment, the actor-critic and its checkpoints."""
