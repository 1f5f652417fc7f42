<?php

declare(strict_types=1);

namespace App;

use Illuminate\Console\Command;
use Illuminate\Support\Facades\DB;

class MigrateOnLeader extends Command
{
    /** @var string */
    protected $signature = 'migrate:on-leader {--promote : Take the lead to migrate}';
    /** @var string */
    protected $description = 'Migrate if this node leads. Otherwise wait until no migration is pending';

    public function handle(): int
    {
        $pragma = $this->option('promote') ? 'PRAGMA walrust_promote' : 'PRAGMA walrust_role';
        for ($attempt = 1; $attempt <= 300; $attempt++) {
            if (!$this->pending()) {
                return self::SUCCESS;
            }
            if (DB::getPdo()->query($pragma)->fetchColumn() === 'leader') {
                return $this->call('migrate', ['--force' => true]);
            }
            $this->getOutput()->getErrorStyle()->writeln('waiting for the leader to migrate');
            sleep(1);
        }
        $this->error('the leader has not migrated: run this once with --promote');
        return self::FAILURE;
    }

    private function pending(): bool
    {
        $migrator = app('migrator');
        $files = $migrator->getMigrationFiles([database_path('migrations'), ...$migrator->paths()]);
        return !$migrator->repositoryExists() || array_diff(array_keys($files), $migrator->getRepository()->getRan());
    }
}
