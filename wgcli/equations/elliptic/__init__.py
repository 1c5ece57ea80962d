"""The second-order elliptic equation −div(a∇u) + b·∇u + cu = f. Start at equation.py."""
