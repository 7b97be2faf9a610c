"""One module for each contender, with one function for each kind of job that it takes.

The function gets the job and returns `run(seed)`, which is what the worker times.
"""
