from qswitch_env.common.waiting import TimeLeft


def test_the_time_left_leaves_out_the_wait_for_the_first_progress():
    """The job compiles for 5 seconds, and then takes 6."""
    time_left = TimeLeft()
    remarks = [time_left.remark(share, now) for now, share in ((1, 0), (5, 0.001), (5.01, 0.002), (8, 0.5))]
    assert remarks == ["", "", "", "about 3 seconds left"]


def test_a_very_long_job_has_an_estimate_after_some_seconds():
    time_left = TimeLeft()
    assert [time_left.remark(now / 36_000, now) for now in (1, 6, 11)] == ["", "", "about 10 hours left"]
