"""A boundary value problem for any equation, from the user's text to functions on a mesh.

A `Law` declares an equation's coefficients and its flux (law.py). A `Statement` holds the values
that a user gives for them (statement.py). A `SymbolicProblem` reads and differentiates those in one
dimension (symbolic.py), and on_mesh/binding.py makes `ProblemData` of that on one mesh (data.py).
"""
