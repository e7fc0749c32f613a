"""The learners that the paper compares: its own flat network, two ablations of it, and `rewardless`."""
