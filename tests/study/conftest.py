import pytest

pytest.register_assert_rewrite("study.harness", "study.mixed.lme4")
