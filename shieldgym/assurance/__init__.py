"""Why a shield can be trusted: the search for leaks and the reasons for its verdicts."""
