"""The learners of the paper, with one network over the whole state: tp-mppo-flat, mppo and tp-ppo."""
