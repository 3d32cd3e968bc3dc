from bdtr.runtime.reuse import reusable, reusing


def test_work_is_reused_for_the_same_subject_and_only_within_a_block():
    fresh, one, other = reusable(lambda subject: object()), [], []
    assert fresh(one) is not fresh(one)
    with reusing():
        first = fresh(one)
        with reusing():
            assert fresh(one) is first
        assert fresh(one) is first
        assert fresh(other) is not first
    assert fresh(one) is not first
