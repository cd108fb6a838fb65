# @package method
criterion: straddle
