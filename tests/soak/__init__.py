"""`make soak`: many jobs on one small disk while everything that can go wrong does.

The seed fixes every choice, though not how the processes interleave.
"""
