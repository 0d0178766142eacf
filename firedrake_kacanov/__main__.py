import sys

from firedrake_kacanov.launcher import main

main(sys.argv[1:])
