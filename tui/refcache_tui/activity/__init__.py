"""Activity: what any process is doing now, and what each has done."""
