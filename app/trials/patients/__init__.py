"""Patients: enrolment, responses, corrections and unblinding.

An enrolment goes from `routes` to `enrolment`, which decides the arm, then to `admission`, which
writes it with the SQL in `enrolment_queries`.
"""
