"""``python -m pyro_wsgplvm`` is the ``wsgplvm`` command."""

from pyro_wsgplvm.cli import main

if __name__ == "__main__":
    main(prog_name="wsgplvm")
