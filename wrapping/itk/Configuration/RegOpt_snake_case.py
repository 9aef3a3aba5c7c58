snake_case_functions = ()
