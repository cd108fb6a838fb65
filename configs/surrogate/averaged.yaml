# @package method
surrogate: averaged
