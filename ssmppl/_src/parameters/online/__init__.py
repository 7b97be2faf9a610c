"""Learners: the methods of `ssm.learn`, which estimate the parameters row by row in constant memory."""
