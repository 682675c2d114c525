"""Freeing disks: each kind finds its items, the planner chooses among them, and the plan is applied."""
