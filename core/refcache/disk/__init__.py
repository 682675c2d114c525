"""Pruning: survey the disk, plan from the survey, carry the plan out."""
