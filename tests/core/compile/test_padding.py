from nmar_jax.core.compile.padding import padded_sizes, slack_for_fit


def padded_fit(program, rows):
    return padded_sizes(program, (rows,), slack_for_fit(rows, pairwise=False))[0]


def test_small_surveys_of_similar_size_share_their_arrays():
    program = object()
    assert padded_fit(program, 2000) == padded_fit(program, 2500) == padded_fit(program, 1200)


def test_a_large_survey_is_padded_by_under_an_eighth_and_serves_smaller_ones():
    for rows in (10_000, 16_137, 1_000_000):
        assert rows < padded_fit(object(), rows) < 1.125 * rows
    program = object()
    assert padded_fit(program, 30_000) == padded_fit(program, 30_500) == padded_fit(program, 20_000)
