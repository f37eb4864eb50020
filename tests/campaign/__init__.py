"""Random awkward fits, judged by code that shares nothing with xglm. Run `python -m campaign --help` in tests/."""
