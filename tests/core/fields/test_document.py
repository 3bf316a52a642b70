from kreservoir.core.fields import document


def test_an_object_as_a_key_is_compact_and_sorted_with_its_numbers_as_they_were_written():
    field = r'{ "é": [-0, 1.50, 1E+400], "b": 1, "b": {"z": null, "Z": "\u00e9\/\u0001"}, "a": [ ] }'
    key = r'{"a":[],"b":{"Z":"é/\u0001","z":null},"é":[-0,1.50,1E+400]}'
    assert document.text_of(field.encode()) == key.encode()
