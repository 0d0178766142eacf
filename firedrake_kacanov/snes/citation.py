"""The paper, for ``-citations``."""

import petsctools

CITATION = "HeidWihler2021"
petsctools.add_citation(CITATION, """@article{HeidWihler2021,
  author  = {Pascal Heid and Thomas P. Wihler},
  title   = {A modified {Ka\\v{c}anov} iteration scheme with application to quasilinear diffusion models},
  journal = {arXiv:2101.10137},
  year    = {2021},
}
""")
