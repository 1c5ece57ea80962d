# A scheme of one's own beside the paper's. Run it with  --plugin configs/raviart_thomas.py
problem:
  exact: sin(pi*x)*sin(pi*y)
mesh:
  family: simplex
  levels: [4, 8, 16]
method:
  - {name: paper, k: [1, 2]}
  - {name: Raviart-Thomas, k: [1, 2], scheme: raviart-thomas}
norms: [l2, energy]
