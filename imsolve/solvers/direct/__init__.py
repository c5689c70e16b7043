"""What the compiled solvers share: a matrix read line by line, and a prior as four numbers."""
