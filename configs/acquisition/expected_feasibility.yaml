# @package method
criterion: expected_feasibility
