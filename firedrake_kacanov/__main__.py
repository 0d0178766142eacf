import sys

from firedrake_kacanov import command_line, launcher

launcher.main(command_line.split(command_line.launcher_arguments() or sys.argv[1:]))
