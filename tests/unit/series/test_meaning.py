import pytest

from cloudrel.series.meaning import can_leak, is_failure, is_felt, is_traffic, worse_way


@pytest.mark.parametrize("name", ["errors", "error_rate", "err_count", "errcount", "rxerrors", "Tcp_InErrs", "http5xx"])
def test_errors_are_known_in_any_spelling(name):
    assert (is_failure(name), is_felt(name), worse_way(name)) == (True, True, 1)


@pytest.mark.parametrize("name", ["mem", "memory_mb", "memused", "process_resident_memory_bytes", "Shmem"])
def test_memory_is_known_in_any_spelling(name):
    assert (can_leak(name), worse_way(name)) == (True, 1)


@pytest.mark.parametrize("name", ["bytes_transferred", "interrupts", "deferred_jobs", "cluster_members", "recorders"])
def test_letters_inside_another_word_say_nothing(name):
    assert (is_failure(name), is_felt(name), can_leak(name), worse_way(name)) == (False, False, False, 0)


def test_nor_do_they_hide_what_the_rest_of_the_name_says():
    assert is_traffic("memcached_requests")
    assert is_traffic("referred_requests")
    assert worse_way("memcached_get_hits") == -1


def test_users_feel_availability_but_not_what_is_left_of_a_resource():
    assert is_felt("availability_average")
    assert not is_felt("node_memory_MemAvailable_bytes")
    assert worse_way("node_memory_MemAvailable_bytes") == -1
