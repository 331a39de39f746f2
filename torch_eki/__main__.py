"""python -m torch_eki is the torch-eki command."""

from .app.cli import main

if __name__ == "__main__":
    main()
