# @package method
criterion: u
