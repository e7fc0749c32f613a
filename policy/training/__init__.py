"""What all learners share: what to train, the learning curve, and one PPO."""
