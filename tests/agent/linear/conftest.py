from backends import tensor  # noqa: F401
