"""What has no public name: a problem's matrices."""


def system_of(problem, accuracy=0.0):
    """A linear problem's `AffineSystem`, for the tests that compare its terms with DOLFINx's."""
    return problem._full_order.system(accuracy)
