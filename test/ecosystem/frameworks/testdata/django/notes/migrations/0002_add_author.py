from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = (("notes", "0001_initial"),)
    operations = (
        migrations.AddField("Note", "author", models.TextField(db_default="")),
        migrations.RunSQL("INSERT INTO notes_note(body, author) VALUES ('migrated', 'release 2')"),
    )
