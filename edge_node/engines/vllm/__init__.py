"""What is particular to vLLM: its metrics, its token counts, and starting it on GPUs."""
