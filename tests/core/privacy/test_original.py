from kreservoir.core.formats import record
from kreservoir.core.formats.candidate import ORIGINAL_NOT_KEPT, unpack
from kreservoir.core.privacy.redactor import Redactor
from kreservoir.core.sampler import Definition
from tests.support.flushes import packed


def test_a_later_mask_does_not_make_a_record_without_its_original_pass_for_exact():
    body = record.encode(record.RecordContent(b"k", b"{}", [("token", b"secret")], 7), 1000)
    redactor = Redactor(Definition(seed="", window_ms=1000, redact=("header:token",)))
    masked = unpack(redactor.redact_candidate(packed(1, "in", 0, 0, body, 0.0, ORIGINAL_NOT_KEPT)))

    assert b"secret" not in masked.body
    assert record.restore(masked.body, masked.original) is None
