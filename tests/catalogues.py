from monitor.notices.catalogue import LANGUAGES, load


def disagreements(folder):
    """The keys that some language lacks, or gives other fields or formats than English does."""
    english, found = load(folder, "en"), set()
    for catalogue in (load(folder, language) for language in LANGUAGES):
        found |= english.messages.keys() ^ catalogue.messages.keys()
        for key in english.messages.keys() & catalogue.messages.keys():
            fields = english.messages[key].fields
            singular = catalogue.singulars.get(key)
            if catalogue.messages[key].fields != fields or (singular and not singular.fields <= fields):
                found.add(key)
    return sorted(found)
