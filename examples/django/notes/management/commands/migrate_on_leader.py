import time
from argparse import ArgumentParser

from django.core.management import BaseCommand, CommandError, call_command
from django.db import connection
from django.db.migrations.executor import MigrationExecutor


class Command(BaseCommand):
    help = "Migrates if this node leads. Otherwise waits until no migration is pending."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--promote", action="store_true", help="take the lead to migrate")

    def handle(self, *, promote: bool, **options: object) -> None:
        pragma = "PRAGMA walrust_promote" if promote else "PRAGMA walrust_role"
        for _ in range(300):
            executor = MigrationExecutor(connection)
            if not executor.migration_plan(executor.loader.graph.leaf_nodes()):
                return
            if connection.cursor().execute(pragma).fetchone() == ("leader",):
                call_command("migrate", interactive=False)
                return
            self.stderr.write("waiting for the leader to migrate")
            time.sleep(1)
        raise CommandError("the leader has not migrated: run this once with --promote")
